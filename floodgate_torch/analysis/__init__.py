"""From a surrogate and stored runs to a result: what to ask, and of which rows."""
