"""One run from start to end (`restoring.restore` shows it whole), batches, arrays, comparisons."""
