"""Builds the image and runs the chart on a real kubelet with containerd, without Docker."""
