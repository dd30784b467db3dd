"""A generated site that moves by the second. It shares no assumption with the controller."""
