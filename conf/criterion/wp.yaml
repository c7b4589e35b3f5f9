name: wp
