"""What only the engine does with a model: tracing, checking, the loop and compiler tuning."""
