"""A day of patients: their exams, their details and the laboratory's limits."""
