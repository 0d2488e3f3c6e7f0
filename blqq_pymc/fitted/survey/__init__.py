"""From the weighted posterior of a survey to draws that vary as its design implies."""
