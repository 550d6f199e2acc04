# @package _global_
mode: digital
