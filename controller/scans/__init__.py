"""What a recorded scan may hold that its model does not: groups, a fold, or further lines."""
