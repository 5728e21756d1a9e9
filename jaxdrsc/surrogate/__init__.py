"""The linear surrogate KᵀX: training set, features, regression and the derivatives of K."""
