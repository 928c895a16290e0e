"""The paper's measures of error, as its tables computed them."""
