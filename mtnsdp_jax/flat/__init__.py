"""Where the model meets the Newton system: the plan, and the derivatives that it prescribes."""
