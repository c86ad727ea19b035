"""The tables in PostgreSQL.

Every text sorts by its bytes. A b-tree entry holds under 3 kB, so a text of any length is indexed
by its start, by its digest, or in a radix tree (SP-GiST).
"""

from ...runtime.postgres import OWN_ERROR
from .views import views

START = 200  # characters

_REQUIREMENTS = f"""
    DO $$ BEGIN
        IF current_setting('server_encoding') != 'UTF8' THEN
            RAISE USING ERRCODE = '{OWN_ERROR}',
                MESSAGE = 'cannot keep the index in PostgreSQL: the database is not in UTF-8',
                HINT = 'give it a database that was made with ENCODING UTF8';
        END IF;
        PERFORM pg_advisory_xact_lock(hashtext('pg_trgm'));
        -- Not in the index's own schema, which can be dropped while other sites need it.
        CREATE EXTENSION IF NOT EXISTS pg_trgm SCHEMA public;
    EXCEPTION WHEN insufficient_privilege OR undefined_file OR feature_not_supported
        OR invalid_schema_name THEN
        RAISE USING ERRCODE = '{OWN_ERROR}',
            MESSAGE = 'cannot keep the index in PostgreSQL: it cannot add the extension pg_trgm',
            HINT = 'have the admin of the database run CREATE EXTENSION pg_trgm in it';
    END $$;
"""
_TABLES = f"""
    CREATE TABLE following (journal TEXT, position bigint, identity uuid);
    INSERT INTO following VALUES ('', 0, gen_random_uuid());
    CREATE TABLE study (
        id bigint PRIMARY KEY, parent TEXT, shown TEXT,
        StudyInstanceUID TEXT, StudyDate TEXT, StudyTime TEXT, AccessionNumber TEXT,
        ReferringPhysicianName TEXT, StudyDescription TEXT, StudyID TEXT, PatientName TEXT,
        PatientID TEXT, IssuerOfPatientID TEXT, PatientBirthDate TEXT, PatientSex TEXT
    );
    CREATE INDEX ON study (StudyInstanceUID);
    CREATE INDEX ON study (StudyDate DESC, StudyInstanceUID, id);
    CREATE INDEX ON study USING spgist (parent);
    CREATE INDEX ON study USING spgist (PatientName);
    CREATE INDEX ON study USING spgist (PatientID);
    CREATE INDEX ON study USING spgist (AccessionNumber);
    CREATE TABLE name_key (key TEXT, name TEXT);
    CREATE INDEX ON name_key (key);
    CREATE TABLE series (
        id bigint PRIMARY KEY, parent bigint, shown TEXT,
        SeriesInstanceUID TEXT, Modality TEXT, SeriesNumber float8, SeriesDate TEXT,
        SeriesTime TEXT, SeriesDescription TEXT, InstitutionName TEXT, BodyPartExamined TEXT,
        PerformedProcedureStepStartDate TEXT, PerformedProcedureStepStartTime TEXT
    );
    CREATE INDEX ON series (parent);
    CREATE INDEX ON series (SeriesInstanceUID);
    CREATE TABLE instance (
        id bigint PRIMARY KEY, parent bigint, shown TEXT, template TEXT,
        SOPInstanceUID TEXT UNIQUE, SOPClassUID TEXT, AvailableTransferSyntaxUID TEXT,
        InstanceNumber float8, NumberOfFrames float8, "rows" float8, "columns" float8,
        BitsAllocated float8
    );
    CREATE INDEX ON instance (parent);

    CREATE TABLE term (
        id bigint PRIMARY KEY, path TEXT, vr TEXT, shown TEXT, digest bytea UNIQUE, words text
    );
    CREATE INDEX ON term USING gin (string_to_array(trim(words), ' ')) WHERE words IS NOT NULL;
    CREATE TABLE comparable (path TEXT, vr TEXT, term bigint, value TEXT, number float8);
    CREATE INDEX ON comparable (path, vr, left(value, {START}));
    CREATE INDEX ON comparable (path, vr, number) WHERE number IS NOT NULL;
    CREATE INDEX ON comparable (term);
    CREATE TABLE series_term (series bigint, term bigint, item TEXT);
    CREATE INDEX ON series_term (series);
    CREATE INDEX ON series_term (term);
    CREATE TABLE instance_term (instance bigint, term bigint, item TEXT);
    CREATE INDEX ON instance_term (instance);
    CREATE INDEX ON instance_term (term);

    CREATE TABLE prose (instance bigint PRIMARY KEY, words text);
    CREATE INDEX ON prose USING gin (string_to_array(trim(words), ' '));
    CREATE TABLE report (
        key bigint PRIMARY KEY, sop_instance_uid TEXT, study_uid TEXT, series_uid TEXT,
        id TEXT, patient TEXT, date TEXT, template TEXT, title TEXT
    );
    CREATE INDEX ON report USING spgist (patient);
    CREATE INDEX ON report (date DESC, sop_instance_uid);
    CREATE TABLE concept (key integer PRIMARY KEY, code TEXT, meaning TEXT);
    CREATE INDEX ON concept USING spgist (code);
    CREATE TABLE item (
        concept integer, report bigint, at integer, until integer,
        number float8, day TEXT, text TEXT, words TEXT, PRIMARY KEY (concept, report, at)
    );
    CREATE INDEX ON item (report);
""".replace(" TEXT", ' text COLLATE "C"')
# The extension may have been put in any schema.
_TRIGRAMS = """
    DO $$ DECLARE
        trigrams text := (SELECT extnamespace::regnamespace || '.gin_trgm_ops'
                          FROM pg_extension WHERE extname = 'pg_trgm');
    BEGIN
        EXECUTE format(
            'CREATE INDEX study_trigrams ON study USING gin (
                 PatientName %1$s, ReferringPhysicianName %1$s, PatientID %1$s,
                 AccessionNumber %1$s, StudyDescription %1$s);
             CREATE INDEX series_trigrams ON series USING gin (SeriesDescription %1$s);
             CREATE INDEX comparable_trigrams ON comparable USING gin (value %1$s)
                 WHERE vr != ''UI'' AND value IS NOT NULL', trigrams);
    END $$;
"""


def migrations(schema: str) -> list[str]:
    return [_REQUIREMENTS + _TABLES + _TRIGRAMS + views(schema)]
