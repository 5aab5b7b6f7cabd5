"""Allmeier and Gast's tables and figures, rebuilt through hetsim's public interface."""
