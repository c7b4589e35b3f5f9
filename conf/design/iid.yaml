label: IID
method: iid
