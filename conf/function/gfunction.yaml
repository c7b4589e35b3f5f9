name: gfunction
label: G-function
