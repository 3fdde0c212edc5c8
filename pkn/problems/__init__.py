"""The paper's two test cases."""
