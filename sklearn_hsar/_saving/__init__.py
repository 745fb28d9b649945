"""What a saved model holds, and the readers of earlier formats."""
