# @package _global_
mode: centralized
