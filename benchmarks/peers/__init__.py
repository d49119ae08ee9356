"""The baselines, each as a skilled user of that tool would write it."""
