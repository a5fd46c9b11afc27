"""The interior point methods: how Newton solves become steps, and when to stop."""
