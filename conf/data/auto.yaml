name: auto
mirror: null
