name: wa
