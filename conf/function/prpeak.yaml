name: prpeak
label: Prpeak
