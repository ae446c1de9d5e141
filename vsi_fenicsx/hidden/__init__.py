"""Fields that were not measured, or only as part of a sum or another formula."""
