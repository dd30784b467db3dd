"""The central system: OCPP 1.6J and 2.0.1, as an adapter to the service's use cases."""
