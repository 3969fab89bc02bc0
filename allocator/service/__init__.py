"""The use cases, shared by gRPC and the web."""
