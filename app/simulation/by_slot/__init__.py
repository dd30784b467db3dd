"""A site that plays a case's cars and building in 5-minute slots."""
