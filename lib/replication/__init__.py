"""The replication of Lewis, Ozaltun and Zervas (2021), built on blpmle."""
