"""How good scenarios and decisions are: `check`, `evaluate`, quantiles and reports."""
