"""Text matching for headers and labels, and their vocabularies in English, French, Portuguese and Spanish."""

import fnmatch
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


@functools.lru_cache(maxsize=1 << 16)
def fold(text: str) -> str:
    """Return `text` in lower case, without accents or extra spaces."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return " ".join("".join(letters).casefold().split())


@functools.lru_cache(maxsize=1 << 16)
def words(text: str) -> frozenset[str]:
    """Split a header into words and numbers, however joined: `No.Cases`, `onset_date`, `pop2020`, `EpiWeek`."""
    return frozenset(re.findall(r"[^\W\d_]+|\d+", _apart(text.replace("%", " percent "))))


def _apart(text: str) -> str:
    """Fold `text`, with a space wherever a capital starts a word."""
    return fold("".join(" " * (last.islower() and own.isupper()) + own for last, own in itertools.pairwise(f" {text}")))


def mentions(text: str, vocabulary: frozenset[str]) -> bool:
    """Whether any word of `text`, or all of it run together, is in `vocabulary`."""
    return not vocabulary.isdisjoint(words(text)) or match_key(text) in vocabulary


def match_key(text: str) -> str:
    """Return only the letters and digits of the folded text, as a key for matching. The code 101.0 is 101."""
    return re.sub(r"[\W_]", "", re.sub(r"^(\d+)\.0$", r"\1", fold(text)))


def shared_length(names: Sequence[Sequence[str]]) -> int:
    return sum(1 for _ in itertools.takewhile(lambda column: len(set(column)) == 1, zip(*names, strict=False)))


def matching(pattern: str, names: Iterable[str], *, any_case: bool = False) -> list[str]:
    """Return the names equal to `pattern` exactly, or else ignoring case, then accents, or else as a glob."""
    names = list(names)
    for form in (str, str.casefold, fold)[any_case:]:
        wanted = form(pattern)
        if found := [name for name in names if form(name) == wanted]:
            return found
    glob = re.compile(fnmatch.translate(fold(pattern)))
    return [name for name in names if glob.match(fold(name))]


def listed(names: Iterable[str | float], most: int = 8) -> str:
    shown = [repr(str(name)[:80]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


YEAR = _set("year years yr fy annee an ano anio epiyear isoyear mmwryear")
QUARTER = _set("quarter qtr trimestre")
MONTH = _set("month months mo mon mois mes yearmonth monthyear")
WEEK = _set("week weeks wk epiweek isoweek mmwrweek yearweek semaine semana sem se")
DAY_OF_YEAR = _set("doy dayofyear yday")
DAY = DAY_OF_YEAR | _set("day dy jour dia")
FISCAL = _set("fiscal fiscale financial fy exercice")
PERIOD = _set("period periode periodo periodid periodname periodcode competencia")
DATE = PERIOD | _set("date dates fecha data dt time onset")
BIRTH = _set("birth born birthday birthdate dateofbirth dob ddn naiss naissance nac nacimiento nasc nascimento dtnasc")
START = _set("start starting begin beginning from debut inicio startdate")
END = _set("end ending ended to fin fim termino enddate")
TIME = YEAR | QUARTER | MONTH | WEEK | DAY | DATE

WIDE_AREA = _set("country pays pais region regiao state estado etat uf province provincia admin adm orgunitlevel level")
AREA = _set(
    "district distrito county zone lga upazila woreda commune comuna municipality municipio department departement "
    "departamento prefecture subdistrict subcounty ward canton city ville cidade ciudad town area division parish"
)
DISTRICT = _set("district distrito county department departement departamento prefecture division")
SITE = _set(
    "location place lieu lugar local localite localidad localidade site facility clinic hospital centre center "
    "village aldeia fosa formation etablissement establecimiento unidade orgunit organisation organization "
    "organisationunit organisationunitid organisationunitname organisationunitcode ou unidad "
    "organizacional organizativa"
)
PLACE = WIDE_AREA | AREA | SITE
_KINDS_OF_PLACE = WIDE_AREA | AREA | _set("thana lg government local health council dho de of")
_TOWN = _set("city town ville cidade ciudad")
LEVEL = _set("orgunitlevel level")
NATION = _set("national nacional regional provincial global world continent")
PARENT = _set("parent parents parentid parentname")
SETTING = _set("urban urbain urbaine urbana urbano rural rurale periurban periurbana semiurban")
ELSEWHERE = _set("infection infeccao infeccion origin origine origem origen travel voyage viagem viaje birth exposure")
DELETED = _set("deleted isdeleted supprime eliminado excluido voided")
KIND = _set("type tipo kind class ownership")
GROUP = _set("group groups grp band in name of de groupe grupo tranche faixa")
CODE = _set("id uid code codigo cod pcode ibge nr index unnamed organisationunitid organisationunitcode")

CASES = _set("cases case cas casos caso")
JUST_CASES = _set("cases cas casos diseasecases")
NUMBER = _set("count counts n no nb num number nombre numero value valeur valor total")
SERIAL = _set("no n nb num number numero sn sl case")
PLAIN = CASES | NUMBER | _set("malaria paludisme palu paludismo disease of de new reported monthly weekly daily all")
POSITIVE = _set(
    "positive positives positif positifs positivo positivos positiva positivas pos confirmed confirme confirmes "
    "confirmado confirmados"
)
NEGATIVE = _set("negative negatif negativo negativa neg discarded descartado")
MALARIA = _set("malaria paludisme palu paludismo")
SPECIES = _set("pf pv falciparum vivax ovale malariae knowlesi")
DISEASES = SPECIES | _set("dengue zika chikungunya")
METHOD = _set("rdt rdts mrdt tdr micr microscopy microscopie microscopia smear slide slides bs ge pcr lab blood")
SUSPECTED = _set("suspected suspect suspects suspeitos sospechosos")
TESTED = _set("tested tests test testes testados examined examines examinados exames examens pruebas")
DIAGNOSIS = _set(
    "clinical clinically presumed probable severe uncomplicated imported indigenous rdt tdr microscopy mixed "
    "admissions opd ipd inpatient outpatient"
).union(POSITIVE, SUSPECTED, MALARIA, DISEASES)
YES = _set("yes y true t 1 oui sim si")
NO = _set("no n false f 0 non nao")
IMPORTED = _set("imported import imports importe importes importee importado importados importada")
LOCAL = _set("local locale locallyacquired indigenous introduced autochthonous autochtone autoctone autoctono")
NOT_FOUND = NEGATIVE | _set("no n 0 false nao not none nil nps nmps nmpf nonreactive")
FOUND = POSITIVE | MALARIA | DISEASES | YES | _set("p pm po mixed mixte mista reactive")
PEOPLE = _set("people persons patients personnes pessoas personas children enfants for in by with done performed final")
AGE = _set("age aged idade edad y yr yrs year years ans anos months")
REPORTS = _set("reports report facilities rapports relatorios informes reportes")
RECEIVED = _set("received actual submitted reporting reported recus recebidos recibidos")
EXPECTED = _set("expected due attendus esperados")
UNKNOWN = _set("unknown unk undetermined unclassified inconnu indetermine ignorado desconhecido desconocido")
UNSTATED = UNKNOWN | _set("ign ignorada branco blank missing unspecified undated")
_EVENTS = _set("deaths death deces obitos muertes defunciones treated visits consultations nets itn llin")
NOT_CASES = TESTED | NEGATIVE | _EVENTS
RATE = _set("rate ratio percent pct per taux taxa tasa incidence incidencia prevalence positivity proportion api tpr")
CUMULATIVE = _set("cumulative cum cumul cumules cumulatif acumulado acumulados")
POPULATION = _set("population pop populacao poblacion inhabitants habitants habitantes")
DENSITY = _set("density densite densidade densidad growth")
COMPLETENESS = _set("completeness completude completitud")
WEATHER = _set(
    "rain rainfall precipitation precip pluie pluviometrie chuva lluvia precipitacao precipitacion temperature temp "
    "temperatura tmin tmax tmean humidity humidite umidade humedad ndvi evi"
)
COVARIATE = WEATHER | _set("rh lat latitude lon longitude altitude elevation")
AGE_OR_SEX = _set("age ages agegroup sex gender sexe sexo genero idade edad etaria")
CATEGORY = _set(
    "categoryoptioncombo categoryoptioncomboname categoryoptioncomboid catoptcombo attroptcombo attributeoptioncombo"
)
PREGNANT = _set("pregnant pregnancy enceintes gestantes embarazadas")
STRATUM = _set(
    "male males female females men women boys girls m f masculin feminin hommes femmes masculino feminino femenino "
    "under over u y yrs years ans anos adult adults children enfants moins menores species espece especie category "
    "combo type"
).union(AGE_OR_SEX, CATEGORY, PREGNANT)
PERSON = _set("patient paciente caseid age sex gender sexe sexo idade edad onset id")
OUTCOME = _set("result results resultat resultado")
ILLNESS = _set("diagnosis diagnostic diagnostico disease maladie doenca enfermedad agravo evento")
RESULT = OUTCOME | ILLNESS | _set("classification parasite")
INDICATOR = _set(
    "data dataname dataelement dataelementname donnees dados datos dx indicator indicateur indicador variable measure"
)
BOOKKEEPING = _set(
    "numerator denominator factor multiplier divisor storedby lastupdated updated created modified exported comment "
    "comments commentaire comentario note notes remark remarks observacao observaciones flwup followup deleted status "
    "source version user description perioddescription organisationunitdescription dataid datacode datadescription "
    "birth naissance nascimento nacimiento dob download downloaded export extracted extraction generated printed "
    "retrieved accessed telechargement extracao extraccion descarga"
)
MEASURE = CASES | NUMBER | DIAGNOSIS | NOT_CASES | RATE | POPULATION | COMPLETENESS | COVARIATE
KNOWN = TIME | PLACE | MEASURE | STRATUM | INDICATOR

SUMMARY = _set("average avg mean median max min moyenne moy media promedio ytd")
_TOTAL = r"(?:(?:grand|sub|sous)[ -]?)?(?:totals?|totale?s|totaux|totais)"
_ALL = r"(?:all|both|tous|toutes|todos|todas|ambos)(?: (?:les|los|las|os|as))?"
_TOTAL_LABEL = re.compile(
    rf"\W*(?:{_TOTAL}\b.*|.*\b{_TOTAL}|sum|somme|soma|suma|ensemble|overall|na[ct]ional|average|mean|moyenne|promedio"
    rf"|{_ALL}(?: (?P<kind>\w+?)e?s)?)\W*"
)
_FACILITY = _set("clinic hospital centre center health dispensary care")


def is_stratum(label: str) -> bool:
    """Whether a label reads like an age group or a sex: "under 5", "15+", "5-14", "female"."""
    return mentions(label, STRATUM) or bool(
        re.search(r"[<>\u2264\u2265]=? ?\d|\d\+|(?<![a-z])o5|(?<!\d)\d\d?[-_]\d\d?(?!\d)", label)
    )


@functools.lru_cache(maxsize=1 << 16)
def is_total(label: str) -> bool:
    """Whether a label reads like "Total", "North subtotal" or "All ages", and not like "All Saints"."""
    match = _TOTAL_LABEL.fullmatch(fold(label).replace("_", " "))
    if not match or mentions(label, _FACILITY):
        return False
    kind = match["kind"]
    return kind is None or not KNOWN.isdisjoint({kind, f"{kind}e", f"{kind[:-1]}y"})


@functools.lru_cache(maxsize=1 << 16)
def _name_and_kind(name: str) -> tuple[str, frozenset[str]]:
    if (code := match_key(name)).isdigit():
        return code.lstrip("0") or "0", frozenset()  # a spreadsheet drops the zeros
    parts, kind = re.findall(r"[^\W_]+", _apart(name)), set()
    while len(parts) > 1 and parts[-1] in _KINDS_OF_PLACE:
        kind.add(parts.pop())
    while len(parts) > 1 and (parts[0] in _KINDS_OF_PLACE or parts[0].isdigit()):
        kind.add(parts.pop(0))
    return "".join(parts), frozenset(kind)


def place_key(name: str) -> str:
    """Return a name's `match_key` without a leading code, or words such as "District of" at either end."""
    return _name_and_kind(name)[0]


def level_of(name: str) -> str:
    """Return "town", "area" or "wide area" if a word at either end of a place's name says so, and else ""."""
    kind = _name_and_kind(name)[1]
    levels = {"town": _TOWN, "area": AREA, "wide area": WIDE_AREA}
    return next((level for level, vocabulary in levels.items() if kind & vocabulary), "")


def levels_agree(name: str, other: str) -> bool:
    """Whether two names may be of one place: "Alvora District" may be "Alvora", but is not "Alvora City"."""
    return len({level_of(name), level_of(other)} - {""}) <= 1
