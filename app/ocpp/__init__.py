"""The central system: OCPP 1.6J, 2.0.1 and 2.1, as an adapter to the service's use cases."""
