"""The ways in which people save a CSV file."""

import gzip


def german(text):
    return text.replace(",", ";").replace(".", ",")


SAVINGS = {
    "utf-16": lambda text: text.encode("utf-16"),
    "mark and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons and decimal commas": lambda text: german(text).encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title and empty rows": lambda text: (
        "Our market, January\n\n" + text.replace("\n", "\n,,\n")
    ).encode(),
    "upper-case header": lambda text: (
        text.split("\n", 1)[0].upper() + "\n" + text.split("\n", 1)[1]
    ).encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "day first": lambda text: text.replace("2030-01-15", "15/01/2030").encode(),
    "named month": lambda text: text.replace("2030-01-15", "15 Jan 2030").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
