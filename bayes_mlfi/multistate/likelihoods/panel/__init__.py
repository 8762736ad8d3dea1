"""The likelihood of states seen only at visits."""
