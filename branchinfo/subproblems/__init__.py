"""The convex subproblems that the methods solve at each iteration."""
