"""What policies are shown, and the linear programmes that they plan with."""
