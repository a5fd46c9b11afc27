"""The forms in which the derivatives of G and h are held.

A stack's Jacobian can `push` dx to JG dx, `pull` Y to JG* Y, and give its `operator` in a frame.
The plan of a stored one takes `passes` through a `sample` of the stack, and `read`s its values from
them. Only those values, of the plan's `shape`, are kept between steps; `holding` wraps them again.
"""
