"""The grid's equipment and its equations."""
