name: wf2
