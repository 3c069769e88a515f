"""Small files laid out as real programs write them, with what each should be read as."""

import json

import numpy as np
import pandas as pd

NUMBERS = [0xCE14ABEEABB8E5A8, 0x83EC603F7806ADC1, 0x492A477CA1570476, 0x0DCE670AFAC210ED]
SIGNED = [number - (number >> 63 << 64) for number in NUMBERS]
HEX = [f"{number:016x}" for number in NUMBERS]
CODES = [number.to_bytes(8) for number in NUMBERS]
MD5 = [code[::-1] + code for code in HEX]
VECTORS = [[0.5, -1.25, 3.5], [4.25, 5.5, 6.75], [-0.75, 0.25, 1.5], [2.5, 0.125, -8.5]]
PATHS = ["img0.jpg", "img1.jpg", "img2.jpg", "img3.jpg"]
IDS = [101, 205, 307, 409]
ROWS = [0, 1, 2, 3]
WIDE = [code * 4 for code in CODES]


def table(*columns, header=None, mark=","):
    rows = [mark.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "".join(f"{row}\n" for row in ([header] if header else []) + rows)


def each(pattern, values=NUMBERS):
    return [pattern.format(value) for value in values]


def spread(mark=","):
    return [mark.join(map(str, vector)) for vector in VECTORS]


def frame(index=None, **columns):
    return pd.DataFrame(columns, index=index)


def matrix(index=None, columns=None):
    return pd.DataFrame(VECTORS, index=index, columns=columns)


def words(*tokens):
    return table(tokens, spread(" "), mark=" "), list(tokens), VECTORS


def by_path(values):
    return json.dumps(dict(zip(PATHS, values, strict=True)))


RECORDS = [{"path": path, "phash": code} for path, code in zip(PATHS, HEX, strict=True)]
PHOTOS = frame(path=PATHS, phash=HEX)
ARRAYS = list(np.array(VECTORS))
WORDS_READ = ["a", "the", "cat", "dog"]


def accounted(negative, mark=",", point="."):
    """The vectors, with their negative numbers spelled by a pattern."""
    rows = ([negative.format(-n) if n < 0 else str(n) for n in vector] for vector in VECTORS)
    return [mark.join(row).replace(".", point) for row in rows]


# The file, its keys and its items.
READ = {
    "a key like a column's name": (
        table(["cat", "image", "20240101", "hash"], spread()),
        ["cat", "image", "20240101", "hash"],
        VECTORS,
    ),
    "a first key like a column's name": (
        table(["name", "b", "c", "d"], HEX),
        ["name", "b", "c", "d"],
        CODES,
    ),
    **{
        f"negatives as {negative} under {header}": (
            table(PATHS, accounted(negative), header=header),
            PATHS,
            VECTORS,
        )
        for negative in ("({})", "{}-")
        for header in ("id,v0,v1,v2", "id,red,green,blue", None)
    },
    "negatives in brackets with decimal commas": (
        table(PATHS, accounted("({})", ";", ","), header="id;red;green;blue", mark=";"),
        PATHS,
        VECTORS,
    ),
    "a column of nothing but negatives": (
        table(PATHS, ["(1.5)"] * 4, ["(2)"] * 4, spread(), header="id,a,b,x,y,z"),
        PATHS,
        [[-1.5, -2, *vector] for vector in VECTORS],
    ),
    "a first vector that happens to rise": (
        table(PATHS, ["1,2,4", *spread()[1:]]),
        PATHS,
        [[1, 2, 4], *VECTORS[1:]],
    ),
    "a code beside large numbers": (
        json.dumps([{"code": code[:4], "n": 1 << 40} for code in HEX]),
        ROWS,
        [code[:2] for code in CODES],
    ),
    "a country code beside hashes": (
        table(["DE", "BE", "AD", "EC"], PATHS, SIGNED, header="code,path,sig"),
        PATHS,
        CODES,
    ),
    "glove with names and numbers": words("the", "name", "10000000", "vector"),
    "glove with quotes": words('"', ",", "#", "'s"),
    "glove with spaces": words("the", "new york", "a\xa0b", "route 66"),
    "words padded to one width": (words("a  ", "the", "cat", "dog")[0], WORDS_READ, VECTORS),
    "words that pandas quoted": (
        matrix(["a", "new york", "b", "c"]).to_csv(sep=" ", header=False),
        ["a", "new york", "b", "c"],
        VECTORS,
    ),
    "a last word called total": (
        table(["a", "b", "c", "Total"], spread(), header="word,x,y,z"),
        ["a", "b", "c", "Total"],
        VECTORS,
    ),
    "a first vector that counts from 0": (
        table(PATHS, ["0,1,2", *spread()[1:]]),
        PATHS,
        [[0, 1, 2], *VECTORS[1:]],
    ),
    "glove with a bracket first": words("[", "{", "null", ";"),
    "word2vec": ("4 3\n" + words(*"abcd")[0].replace("\n", " \n"), list("abcd"), VECTORS),
    "node2vec": ("4 3\n" + table(IDS, spread(" "), mark=" "), IDS, VECTORS),
    "psql": (table(IDS, each("[{}]", spread()), mark="|"), IDS, VECTORS),
    "psql with the vector first": (table(each("[{}]", spread()), IDS, mark="|"), IDS, VECTORS),
    "postgres arrays": (table(IDS, each("{{{}}}", spread()), mark="\t"), IDS, VECTORS),
    "a list without quotes": (table(IDS, VECTORS, header="id,embedding"), IDS, VECTORS),
    "a list after a space": (table(PATHS, VECTORS, mark=" "), PATHS, VECTORS),
    "numbers after a tab": (table(PATHS, spread(" "), mark="\t"), PATHS, VECTORS),
    "bars": (table(IDS, spread("|"), header="item_id;vectors", mark=";"), IDS, VECTORS),
    "pandas matrix": (matrix().to_csv(), ROWS, VECTORS),
    "pandas matrix, no index": (matrix().to_csv(index=False), ROWS, VECTORS),
    "pandas matrix, named index": (matrix(PATHS).to_csv(index_label="picture"), PATHS, VECTORS),
    "pandas matrix, numeric ids": (matrix(IDS).to_csv(index_label="image_id"), IDS, VECTORS),
    "pandas matrix, label": (
        matrix().assign(label=[0, 1, 1, 0]).to_csv(index=False),
        ROWS,
        VECTORS,
    ),
    "pandas matrix, text label": (
        matrix().assign(kind=list("abba")).to_csv(index=False),
        ROWS,
        VECTORS,
    ),
    "pandas index saved twice": (matrix(IDS).to_csv(index_label="Unnamed: 0"), IDS, VECTORS),
    "pandas xyz": (matrix(IDS, list("xyz")).to_csv(), IDS, VECTORS),
    "pandas named features": (
        matrix(IDS, ["length", "error", "feature_1234"]).to_csv(),
        IDS,
        VECTORS,
    ),
    "pandas integer index": (frame(IDS, phash=HEX).to_csv(), IDS, CODES),
    "pandas filtered index": (frame([0, 1, 2, 7], phash=HEX).to_csv(), [0, 1, 2, 7], CODES),
    "pandas series": (pd.Series(HEX, PATHS).to_csv(), PATHS, CODES),
    "pandas tuples": (pd.DataFrame(zip(PATHS, HEX, strict=True)).to_csv(index=False), PATHS, CODES),
    "numpy arrays": (frame(id=IDS, embedding=ARRAYS).to_csv(index=False), IDS, VECTORS),
    "numpy arrays on many lines": (
        frame(id=IDS, embedding=[np.array2string(a, 9) for a in ARRAYS]).to_csv(),
        IDS,
        VECTORS,
    ),
    "numpy scalars": (
        frame(id=IDS, values=list(map(list, ARRAYS))).to_csv(index=False),
        IDS,
        VECTORS,
    ),
    "numpy reprs": (
        frame(id=IDS, v=[repr(a.astype("f4")) for a in ARRAYS]).to_csv(index=False),
        IDS,
        VECTORS,
    ),
    "batches of one": (
        frame(id=IDS, embedding=[[v] for v in VECTORS]).to_csv(index=False),
        IDS,
        VECTORS,
    ),
    "an md5 named as one": (
        frame(id=IDS, md5=MD5, embedding=VECTORS).to_csv(index=False),
        IDS,
        VECTORS,
    ),
    "an md5 beside a phash": (
        frame(path=PATHS, md5=MD5, phash=HEX).to_csv(index=False),
        PATHS,
        CODES,
    ),
    "bytea": (table(PATHS, each("\\x{:016x}")), PATHS, CODES),
    "bytea in COPY": (table(PATHS, each("\\\\x{:016x}"), mark="\t"), PATHS, CODES),
    "bit literals": (table(PATHS, each("B'{:064b}'"), header="path,phash"), PATHS, CODES),
    "sqlite": (
        table(["'it''s'", "'a,b'", "'c'", "'d'"], each("X'{:016X}'")),
        ["it's", "a,b", "c", "d"],
        CODES,
    ),
    "bin()": (table(PATHS, map(bin, [*NUMBERS[:3], 5])), PATHS, [*CODES[:3], (5).to_bytes(8)]),
    "md5sum": (table(HEX, each(" Rome, {}", PATHS), mark=" "), each("Rome, {}", PATHS), CODES),
    "md5sum -b": (table(HEX, each("*a;b {}", PATHS), mark=" "), each("a;b {}", PATHS), CODES),
    "md5sum of numbered files": (table(HEX, IDS, mark="  "), IDS, CODES),
    "a sep line over no header": ("sep=;\n" + table(PATHS, HEX, mark=";"), PATHS, CODES),
    "a date before the key": (
        table(each("20240101 {}", PATHS), HEX),
        each("20240101 {}", PATHS),
        CODES,
    ),
    "a hash, a name and a number": (table(HEX, PATHS, IDS, mark=" "), PATHS, CODES),
    "a hash and a name with a number": (
        table(HEX, each("2024 {}", PATHS), mark=" "),
        each("2024 {}", PATHS),
        CODES,
    ),
    "a wide hash, a time and a box": (
        frame(
            id=IDS, hash=[code * 4 for code in HEX], at=17 * 10**17 + 1, box="[1, 2, 3, 4]"
        ).to_csv(),
        IDS,
        WIDE,
    ),
    "a dimension of zeros": (table(spread(), [0] * 4), ROWS, [[*vector, 0] for vector in VECTORS]),
    "an unknown header": (table(PATHS, HEX, header="Datei,Wert"), PATHS, CODES),
    "a title over an unknown header": (
        "Bericht\n" + table(PATHS, HEX, header="Datei,Wert"),
        PATHS,
        CODES,
    ),
    "a title over no header": ("Photos of May\n" + table(PATHS, HEX), PATHS, CODES),
    "a title as wide as the header": (
        "Photo hashes, May\n" + PHOTOS.to_csv(index=False),
        PATHS,
        CODES,
    ),
    **{
        f"pandas JSON, {orient}": (PHOTOS.to_json(orient=orient), PATHS, CODES)
        for orient in ("columns", "split", "records", "table")
    },
    "pandas JSON with labels": (frame(IDS, phash=HEX).to_json(), IDS, CODES),
    "pandas JSON with paths": (frame(PATHS, phash=HEX, size=IDS).to_json(indent=1), PATHS, CODES),
    "pandas JSON by index": (frame(PATHS, phash=HEX).to_json(orient="index"), PATHS, CODES),
    "pandas JSON, split matrix": (matrix(IDS).to_json(orient="split"), IDS, VECTORS),
    "pandas JSON, matrix and ids": (matrix().assign(id=IDS).to_json(), IDS, VECTORS),
    "lists by column": (json.dumps({"file": PATHS, "sig": HEX, "version": 2}), PATHS, CODES),
    "chroma": (
        json.dumps(
            {
                "ids": PATHS,
                "embeddings": VECTORS,
                "uris": None,
                "metadatas": [{"a": 1}] * 4,
                "included": ["embeddings"],
            }
        ),
        PATHS,
        VECTORS,
    ),
    "wrapped": (
        json.dumps({"bits": 64, "hash": "phash", "images": RECORDS}, indent=1),
        PATHS,
        CODES,
    ),
    "wrapped as hashes": (json.dumps({"name": "May", "hashes": RECORDS}), PATHS, CODES),
    "a wrapped map": (f'{{"version": 1, "hashes": {by_path(HEX)}}}', PATHS, CODES),
    "an API's answer": (
        json.dumps({"object": "list", "data": [{"embedding": v} for v in VECTORS]}),
        ROWS,
        VECTORS,
    ),
    "one record of two hashes": (json.dumps({"hash": HEX[0], "md5": MD5[0]}), MD5[:1], CODES[:1]),
    "one record": (
        json.dumps({"id": 7, "vector": VECTORS[0], "tags": [{"a": 1}]}),
        [7],
        VECTORS[:1],
    ),
    "one record with a list of files": (
        json.dumps({"id": 7, "vector": VECTORS[0], "images": PATHS[:3]}),
        [7],
        VECTORS[:1],
    ),
    "one record on many lines": (json.dumps(RECORDS[0], indent=1), PATHS[:1], CODES[:1]),
    "a key called code among numbers": (
        json.dumps(dict(zip(["a", "code", "b", "c"], NUMBERS, strict=True)), indent=1),
        ["a", "code", "b", "c"],
        CODES,
    ),
    "a key called code among many numbers": (
        json.dumps(dict(zip([*"abcdefghijk", "code"], NUMBERS * 3, strict=True))),
        [*"abcdefghijk", "code"],
        CODES * 3,
    ),
    "words whose vectors start with a whole number": (
        json.dumps({"a": [0.5, 1], "vector": [0, 1.5], "name": [1, 2.5]}, indent=1),
        ["a", "vector", "name"],
        [[0.5, 1], [0, 1.5], [1, 2.5]],
    ),
    "a word called vector": (
        json.dumps(dict(zip(["a", "vector", "id", "b"], VECTORS, strict=True))),
        ["a", "vector", "id", "b"],
        VECTORS,
    ),
}

PEAKS = np.array(VECTORS)[:, [0, 2, 1]]
WORDS = [[number] * 4 for number in NUMBERS]
HALVES = [[number >> 32, number & 0xFFFFFFFF] for number in NUMBERS]
JAPANESE = ["ソファ.jpg", "山.jpg", "海.jpg", "空.jpg"]
RUSSIAN = ["море.jpg", "лес.jpg", "пляж.jpg", "луг.jpg"]

# The file, the advice that a user who knows the file would pick, its keys and its items.
ASKED = {
    "a series with no index": (pd.Series(HEX).to_csv(index=False), r"--header", ROWS, CODES),
    "a first code of 0": (
        table(["0", *HEX[1:]]),
        r"--no-header|--bits 64",
        ROWS,
        [bytes(8), *CODES[1:]],
    ),
    "R's column numbers": (table(spread(), header="1,2,3"), r"--header", ROWS, VECTORS),
    "years as names": (
        table(PATHS, spread(), header="name,2019,2020,2021"),
        r"--header",
        PATHS,
        VECTORS,
    ),
    **{
        f"{names} as names": (
            table(keys, *PEAKS.T, header=header),
            "--header",
            keys,
            PEAKS.tolist(),
        )
        for names, header, keys in [
            ("wavelengths", "sample,400,410,420", ["s1", "s2", "s3", "s4"]),
            ("wavelengths with fractions", "sample,400.0,400.5,401.0", list("abcd")),
            ("doses", "compound,2,4,8", list("abcd")),
        ]
    },
    "two wavelengths as names": (
        "sample,400,410\ns1,0.25,0.5\ns2,0.75,0.125\n",
        r"--header",
        ["s1", "s2"],
        [[0.25, 0.5], [0.75, 0.125]],
    ),
    "two years over larger numbers": (
        "country,2019,2020\nPeru,9100.5,8200\nChad,5100,5400.5\n",
        r"--header",
        ["Peru", "Chad"],
        [[9100.5, 8200], [5100, 5400.5]],
    ),
    "ids with no header": (table(IDS, spread()), r"--vector-column \S+", IDS, VECTORS),
    "labels with no header": (table(spread(), [0, 1, 1, 0]), r"--vector-column \S+", ROWS, VECTORS),
    "a whole dimension": (
        table(IDS, spread()),
        r"--dim \d+",
        ROWS,
        [[i, *v] for i, v in zip(IDS, VECTORS, strict=True)],
    ),
    "a named label": (
        table(spread(), ROWS, header="red,green,blue,class"),
        r"--vector-column \S+",
        ROWS,
        VECTORS,
    ),
    "a column of row numbers": (
        table([1, 2, 3, 4], spread(), header="#,x,y,z"),
        r"--vector-column \S+",
        ROWS,
        VECTORS,
    ),
    "a row of totals": (
        table([*IDS, "Total"], [*spread(), "6.50,4.63,3.25"], header="id,x,y,z"),
        r"--skip-bad",
        IDS,
        VECTORS,
    ),
    "a row of totals above a footnote": (
        table([*PATHS, "Sum:"], [*spread(), "6.5,4.625,3.25"]) + "Measured in May",
        r"--skip-bad",
        PATHS,
        VECTORS,
    ),
    "two vectors": (
        frame(id=IDS, a_vector=VECTORS[::-1], **{"b vector": VECTORS}).to_csv(),
        r"--vector-column 'b vector'",
        IDS,
        VECTORS,
    ),
    "an md5 and an embedding": (
        frame(id=IDS, content_hash=MD5, embedding=VECTORS).to_csv(),
        r"--vector-column \S+",
        IDS,
        VECTORS,
    ),
    "an md5 and a list": (
        frame(id=IDS, hash=MD5, values=VECTORS).to_csv(),
        r"--vector-column \S+",
        IDS,
        VECTORS,
    ),
    "an md5 and a matrix": (
        matrix(IDS).assign(sha1=MD5).to_csv(),
        r"--vector-column \S+",
        IDS,
        VECTORS,
    ),
    "an md5 and integers": (
        frame(path=PATHS, hash=MD5, sig=SIGNED).to_csv(),
        r"--code-column sig",
        PATHS,
        CODES,
    ),
    "an md5 and unsigned integers": (
        frame(path=PATHS, md5=MD5, sig=NUMBERS).to_csv(),
        r"--code-column sig|--form decimal",
        PATHS,
        CODES,
    ),
    "short bits": (table(PATHS, each("{:b}")), r"--form binary --bits \d+", PATHS, CODES),
    "short hex": (table(PATHS, each("{:x}")), r"--bits \d+", PATHS, CODES),
    "64-bit words": (by_path(WORDS), r"--form \w+", PATHS, WIDE),
    "32-bit words": (by_path([{"phash": words} for words in HALVES]), r"--form \w+", PATHS, CODES),
    "several hashes": (
        by_path([[code, HEX[0]] for code in HEX]),
        r"--multi",
        PATHS,
        [[code, CODES[0]] for code in CODES],
    ),
    "several integers": (
        by_path([[n, NUMBERS[0]] for n in NUMBERS]),
        r"--multi",
        PATHS,
        [[code, CODES[0]] for code in CODES],
    ),
    "floats called a hash": (
        json.dumps([{"id": i, "hash": str(v)} for i, v in zip(IDS, VECTORS, strict=True)]),
        r"--dim \d+",
        IDS,
        VECTORS,
    ),
    "a matrix by column": (
        matrix(IDS, list("xyz")).to_json(),
        r"--format json-columns",
        IDS,
        VECTORS,
    ),
    "a matrix by row": (
        matrix(IDS).to_json(orient="index"),
        r"--format json-rows",
        list(map(str, IDS)),
        VECTORS,
    ),
    "Japanese": (table(JAPANESE, HEX).encode("cp932"), r"--encoding|cp932", JAPANESE, CODES),
    "Russian": (table(RUSSIAN, HEX).encode("cp1251"), r"--encoding|cp1251", RUSSIAN, CODES),
    "a failed first row": (
        "a.jpg,ERROR\n" + table(PATHS, HEX),
        r"--no-header|--skip-bad",
        PATHS,
        CODES,
    ),
    "an odd first row": (
        "img9.jpg,oops\n" + table(PATHS, HEX),
        r"--no-header|--skip-bad",
        PATHS,
        CODES,
    ),
    "a missing first hash": ("cat,NULL\n" + table(PATHS, HEX), r"--skip-bad", PATHS, CODES),
    "a first row with no hash": ("my photo.jpg\n" + table(PATHS, HEX), r"--skip-bad", PATHS, CODES),
}

ROUNDED = [int(float(number)) for number in SIGNED]
PRINTED = [
    int(f"{float(number):.15e}".replace(".", "").partition("e")[0] + "000") for number in SIGNED
]
CAUSES = {
    **{
        f"missing as {marker!r}": (
            table(PATHS, [*HEX[:3], marker], header="path,phash"),
            "line 5: the hash is missing",
        )
        for marker in ("", "NULL", "NaN", "None", "\\N", "NA", "<NA>", "#N/A")
    },
    **{
        f"thousands as in {number}": (
            table(PATHS, spread(";"), [number] * 4, header="name;x;y;z;w", mark=";"),
            "'w' have marks between their thousands",
        )
        for number in ("1,234.5", "1.234,5", "1\xa0234,5")
    },
    **{
        f"a column of {number} among dimensions": (
            table(PATHS, [f'"{number}"'] * 4, spread(), header="id,v0,v1,v2,v3"),
            f"line 2: expected a plain number, with no unit or grouping, found '{number}'",
        )
        for number in ("($1.50)", "12%", "(1,234.5)")
    },
    "a negative in brackets in a list": (
        table(PATHS, each("[{}]", accounted("({})", " ")), header="id,embedding"),
        "line 2: the brackets in (1.25) may mean a negative number",
    ),
    "a missing vector": (
        frame(id=IDS, embedding=[*VECTORS[:3], None]).to_csv(),
        "line 5: the vector is missing",
    ),
    "a missing number": (
        matrix().replace(5.5, np.nan).to_csv(),
        "line 3: number 2 of the vector is missing",
    ),
    "a null number": (
        json.dumps({"a": [0.5, 1.5], "b": [0.5, None]}),
        "number 2 of the vector is missing",
    ),
    "a missing id": (table([1, 2, "NULL", 4], HEX, header="id,hash"), "line 4: the key is missing"),
    "cast from a double": (table(PATHS, ROUNDED), "rounded"),
    "printed from a double": (by_path(PRINTED), "rounded"),
    "cut by numpy": (
        frame(id=[1], embedding=[np.arange(2000) / 7]).to_csv(),
        "numpy cut the vector short",
    ),
    "groups of records": (json.dumps([RECORDS[:2], RECORDS[2:]]), "nested"),
    "records in records": (json.dumps([{"path": "a", "fingerprints": RECORDS}]), "nested"),
    "two lists of records": (json.dumps({"old": RECORDS, "new": RECORDS}), "nested"),
    "columns of two lengths": (json.dumps({"path": PATHS[:3], "phash": HEX}), "one length"),
    "word vectors cut short": ("5 3\n" + words(*"abcd")[0], "promises 5 vectors, but 4 follow"),
    "a number too many": (words(*"abc", "d 0.5")[0], "line 4: expected a word and 3 numbers"),
    "hdf5": (b"\x89HDF\r\n\x1a\n" + bytes(99), "h5py"),
}
