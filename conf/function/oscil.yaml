name: oscil
label: Oscil
