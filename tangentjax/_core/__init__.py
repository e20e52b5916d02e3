"""What every stage shares: pytrees, batching, small linear algebra, status and progress."""
