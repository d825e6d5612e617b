"""cender benchmark"""
