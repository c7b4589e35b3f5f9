name: ws2
