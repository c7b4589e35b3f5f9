name: ws
