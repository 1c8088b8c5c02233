"""What each microservice costs on each capacity, and where it may go."""
