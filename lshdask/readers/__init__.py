"""From a user's file or object to blocks of keys and vectors."""
