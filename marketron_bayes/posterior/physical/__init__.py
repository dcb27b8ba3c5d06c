"""The posterior under the physical measure, from daily closes."""
