"""The tables in SQLite."""

MIGRATIONS = [
    """
    CREATE TABLE following (journal TEXT, position INTEGER);
    INSERT INTO following VALUES ('', 0);
    CREATE TABLE study (
        id INTEGER PRIMARY KEY, parent TEXT, shown TEXT,
        StudyInstanceUID TEXT, StudyDate TEXT, StudyTime TEXT, AccessionNumber TEXT,
        ReferringPhysicianName TEXT, StudyDescription TEXT, StudyID TEXT, PatientName TEXT,
        PatientID TEXT, IssuerOfPatientID TEXT, PatientBirthDate TEXT, PatientSex TEXT,
        UNIQUE (StudyInstanceUID, parent)
    );
    CREATE INDEX study_in_order ON study (StudyDate DESC, StudyInstanceUID);
    CREATE INDEX study_by_parent ON study (parent);
    CREATE INDEX study_by_name ON study (PatientName);
    CREATE INDEX study_by_scripts ON study (instr(PatientName, '='));
    CREATE INDEX study_by_patient ON study (PatientID);
    CREATE INDEX study_by_accession ON study (AccessionNumber);
    CREATE TABLE name_key (key TEXT, name TEXT, PRIMARY KEY (key, name)) WITHOUT ROWID;
    CREATE TABLE series (
        id INTEGER PRIMARY KEY, parent INTEGER, shown TEXT,
        SeriesInstanceUID TEXT, Modality TEXT, SeriesNumber, SeriesDate TEXT, SeriesTime TEXT,
        SeriesDescription TEXT, InstitutionName TEXT, BodyPartExamined TEXT,
        PerformedProcedureStepStartDate TEXT, PerformedProcedureStepStartTime TEXT,
        UNIQUE (parent, SeriesInstanceUID)
    );
    CREATE INDEX series_by_uid ON series (SeriesInstanceUID);
    CREATE TABLE instance (
        id INTEGER PRIMARY KEY, parent INTEGER, shown TEXT,
        SOPInstanceUID TEXT UNIQUE, SOPClassUID TEXT, AvailableTransferSyntaxUID TEXT,
        InstanceNumber, NumberOfFrames, "Rows", Columns, BitsAllocated,
        template TEXT  -- NULL unless it is a report
    );
    CREATE INDEX instance_by_parent ON instance (parent);
    CREATE TABLE term (
        id INTEGER PRIMARY KEY, path TEXT, vr TEXT, shown TEXT, UNIQUE (path, vr, shown)
    );
    CREATE TABLE comparable (
        path TEXT, vr TEXT, value, term INTEGER, PRIMARY KEY (path, vr, value, term)
    ) WITHOUT ROWID;
    CREATE TABLE series_term (
        series INTEGER, term INTEGER, item TEXT, PRIMARY KEY (series, term, item)
    ) WITHOUT ROWID;
    CREATE INDEX series_by_term ON series_term (term);
    CREATE TABLE instance_term (
        instance INTEGER, term INTEGER, item TEXT, PRIMARY KEY (instance, term, item)
    ) WITHOUT ROWID;
    CREATE INDEX instance_by_term ON instance_term (term);
    CREATE TABLE report (
        key INTEGER PRIMARY KEY, sop_instance_uid TEXT UNIQUE, study_uid TEXT, series_uid TEXT,
        id TEXT, patient TEXT, date TEXT, template TEXT, title TEXT
    );
    CREATE INDEX report_by_patient ON report (patient);
    CREATE INDEX report_in_order ON report (date DESC, sop_instance_uid, template);
    CREATE TABLE concept (key INTEGER PRIMARY KEY, code TEXT UNIQUE, meaning TEXT);
    CREATE TABLE report_concepts (report INTEGER PRIMARY KEY, concepts TEXT);
    CREATE TABLE item (
        concept INTEGER, report INTEGER, at INTEGER, until INTEGER,
        number REAL, day TEXT, text TEXT, words TEXT, PRIMARY KEY (concept, report, at)
    ) WITHOUT ROWID;
    CREATE TABLE prose (instance INTEGER PRIMARY KEY, words TEXT)
    """
]
