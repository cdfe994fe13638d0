"""The routes for large hosts, integer hosts, integer inputs and many blocks."""
