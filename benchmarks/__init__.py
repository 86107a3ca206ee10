"""Speed, memory and accuracy, measured side by side with baselines and peers."""
