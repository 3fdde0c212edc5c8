"""What the receivers record, with its errors, reports and files."""
