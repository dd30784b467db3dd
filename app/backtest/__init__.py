"""A site's past, played again under any policy."""
