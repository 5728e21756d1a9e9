"""The paper's case studies, computed again and set beside its values."""
