name: wd
