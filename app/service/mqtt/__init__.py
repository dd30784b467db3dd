"""What a site publishes on its MQTT broker, and the commands that it takes from there."""
