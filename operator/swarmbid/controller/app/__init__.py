"""Reconciles one MicroserviceApp and writes its status."""
