_target_: llhd.pinn.Adam
lr: ${oc.select:lr,0.001}
decay: true
