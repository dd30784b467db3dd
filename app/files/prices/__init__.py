"""Price files, from a table to intervals in UTC."""
