"""Fuzzy names beside the baseline of transliteration and trigram similarity, on a labelled set.

The set is model-labelled: each row is one name in spellings that are in use, and different rows are
different names, many of them close. Typing errors are added by a seeded generator.
"""

import random
import string

from tesela_services.dicom import names

FAMILIES = """
Жукова ZHUKOVA JUKOVA ZUKOVA JOUKOVA | Петрова PETROVA PETROWA | Петренко PETRENKO
Жаркова ZHARKOVA JARKOVA | Щербаков SHCHERBAKOV SCHERBAKOV SHERBAKOV
Хрущёв KHRUSHCHEV HRUSCHOV CHRUSCHTSCHOW | Лукова LUKOVA
Чайковский TCHAIKOVSKY CHAYKOVSKIY TSCHAIKOWSKI CZAJKOWSKI
Фёдоров FEDOROV FYODOROV FIODOROV FEDOROFF | Юрьев YURYEV IUREV JURJEW
Яковлев YAKOVLEV IAKOVLEV JAKOWLEW | Цветаева TSVETAEVA CVETAEVA TSVETAYEVA
Алексеев ALEKSEEV ALEXEYEV ALEXEIEV | Горбачёв GORBACHEV GORBACHOV GORBATCHEV
Горбунов GORBUNOV GORBOUNOV | Ильин ILYIN ILIN ILJIN | Кузнецов KUZNETSOV KUZNECOV KOUZNETSOV
Кузьмин KUZMIN KOUZMINE | Смирнов SMIRNOV SMIRNOFF SMIRNOW | Семёнов SEMENOV SEMYONOV
Симонов SIMONOV | Шевченко SHEVCHENKO SCHEWTSCHENKO | Muñoz MUNOZ | Muniesa
Müller MUELLER MULLER | Molina | García GARCIA | Garrido | Jiménez JIMENEZ GIMENEZ
Ibáñez IBANEZ YBANEZ | Fernández FERNANDEZ | Ferrer | Dvořák DVORAK | Wałęsa WALESA
Nguyễn NGUYEN | Παπαδόπουλος PAPADOPOULOS PAPADOPULOS | Γεωργίου GEORGIOU
Öztürk OZTURK OEZTUERK | O'Neil ONEIL ONEILL | Schäfer SCHAEFER SCHAFER | Schneider SHNEIDER
Sørensen SORENSEN SOERENSEN | Smith SMYTH | Smart | Lee | Lei | Li
"""
CYRILLIC = "ЬЕ ЫЙ А Б В Г Д Е Ё Ж З И К Л М Н О П Р С Т У Ф Х Ц Ч Ш Щ Ъ Ы Ь Э Ю Я"
LATIN = "IE,IY,A,B,V,G,D,E,E,ZH,Z,I,K,L,M,N,O,P,R,S,T,U,F,KH,TS,CH,SH,SCH,',Y,,E,JU,YA"


def closeness(one, other, size=3, depth=3):
    """Trigrams in step, each worth less the further it had to be looked for."""
    left, right = (
        [text[at : at + size] for at in range(len(text) - size + 1)] for text in (one, other)
    )
    total = 0.0
    while left and right:
        for gap in range(min(depth, len(left), len(right))):
            if left[0] == right[gap] or left[gap] == right[0]:
                left, right = (left, right[gap:]) if left[0] == right[gap] else (left[gap:], right)
                total += 1 / (gap + 1)
                break
        left, right = left[1:], right[1:]
    return total


def baseline(asked, name):
    asked, name = asked.upper(), name.upper()
    for cyrillic, latin in zip(CYRILLIC.split(), LATIN.split(","), strict=True):
        asked, name = asked.replace(cyrillic, latin), name.replace(cyrillic, latin)
    return 1.0 if asked == name else closeness(asked, name) / max(1, len(asked) - 2)


def ours(asked, name):
    """As a site does it: only what the index offers is scored."""
    return names.similarity(asked, name) if names.search_keys(asked) & names.index_keys(name) else 0


def mistyped(word, chance):
    at, letter = chance.randrange(len(word) - 1), chance.choice(string.ascii_uppercase)
    edits = ("", letter, letter + word[at])
    swapped = word[:at] + word[at + 1] + word[at] + word[at + 2 :]
    return chance.choice([swapped, *(word[:at] + edit + word[at + 1 :] for edit in edits)])


def measure(scored, threshold):
    found = [same for score, same in scored if score > threshold]
    precision, recall = (
        sum(found) / max(1, len(found)),
        sum(found) / sum(same for _, same in scored),
    )
    return 2 * precision * recall / (precision + recall or 1), precision, recall


def main():
    assert closeness("ABCDE", "BCDE") == 1.5
    rows = [row.split() for row in FAMILIES.strip().replace("\n", "|").split("|")]
    stored, chance = [(name, at) for at, row in enumerate(rows) for name in row], random.Random(1)
    asked = stored + [
        (mistyped(name, chance), at) for name, at in stored if name.isascii() and len(name) > 5
    ]
    print(f"{len(rows)} names, {len(stored)} spellings, {len(asked)} queries")
    for label, score, thresholds in (
        ("baseline, best threshold", baseline, range(20)),
        ("Tesela", ours, [0]),
    ):
        scored = [(score(a, b), x == y) for a, x in asked for b, y in stored if a != b]
        print(
            "{:26} F1 {:.2f}  precision {:.2f}  recall {:.2f}".format(
                label, *max(measure(scored, t / 20) for t in thresholds)
            )
        )


if __name__ == "__main__":
    main()
