# The PRIMAGE neuroblastoma form. Codes are those of that project's table of terms; 99TESELA
# stands where the table has no code, or gives one code to two things.
name: neuroblastoma
concept: PrimageNB:1 Neuroblastoma structured report

form:
  patient_id: patient_data.patient_id
  sex: patient_data.sex
  date: diagnosis.associated_symptoms.diagnosis_date
  time_zone: Europe/Madrid
  ignore: type

lists:
  yn: [yes, no]
  ynu: [yes, no, unknown]
  ynr: [yes, no, LN:LA21136-9 No result]
  yne: [yes, no, RADLEX:RID39225 Not evaluable]
  idrf: [yes, no, unknown, SCT:385432009 Not applicable]
  other: SCT:74964007 Other | others
  evaluated: [NCIt:C25214 Evaluated | yes | true, RADLEX:RID39225 Not evaluated | no | false]
  done:
    - SCT:385658003 Done | yes | true
    - SCT:385660001 Not done | no | false
    - LN:LA7338-2 Not available
    - LN:LA14698-7 Missing
  sign: [SCT:10828004 Positive | yes, SCT:373067005 Negative | no]
  mrd-methods:
    - IOBC:201606016242659673 qRT-PCR
    - PrimageNB:17 Immunocytology | Immnunocytology
    - PrimageNB:18 qRT-PCR and Immunocytology | qRT-PCR and Immnunocytology
  fish: SCT:426329006 FISH
  snpa: ProteinOntology:_DDB_G0285111 SNPa
  acgh: ERO:ERO_0001818 aCGH
  wgs: [PrimageNB:21 IcWGS, PrimageNB:22 deepWGS]
  risk:
    - SCT:260362008 Very low
    - SCT:62482003 Low
    - SCT:11896004 Intermediate
    - SCT:75540009 High
    - unknown
  level:
    - SCT:255604002 Mild | Mild (< mediastinal blood pool) | Mild (Standarized Uptake Value ≤2)
    - SCT:6736007 Moderate
    - SCT:75540009 High | High (> liver)
    - unknown
  response:
    - LN:LA28366 Complete response
    - LN:LA28369-9 Partial response
    - NCIt:C18213 Stable disease
    - MDR:10061818 Progressive disease | Progression disease
    - SCT:278112009 New involvement
    - NCIt:C25214 Evaluated
    - RADLEX:RID39225 Not evaluated | Not evaluable
    - SCT:385432009 Not applicable
    - unknown
  spread: [SCT:255470001 Local, SCT:46053002 Distal, SCT:89780004 Combined]

items:
  - group: 99TESELA:patient-data Patient data
    field: patient_data
    count: 1
    items:
      - {text: RADLEX:RID13159 Patient ID, field: patient_id, count: 1}
      - {code: 99TESELA:sex Sex, field: sex, of: [99TESELA:male Male, 99TESELA:female Female, unknown]}

  - group: SCT:439401001 Diagnosis
    field: diagnosis
    items:
      - group: LN:MTHU021540 Associated symptoms
        field: associated_symptoms
        items:
          - {date: SCT:432213005 Date of diagnosis, field: diagnosis_date}
          - {number: SCT:423493009 Age at diagnosis, field: age_at_diagnosis.total_months, unit: mo months}
          - {number: 99TESELA:age-years Completed years at diagnosis, field: age_at_diagnosis.years, unit: a years}
          - {number: 99TESELA:age-months Months past those years, field: age_at_diagnosis.months, unit: mo months}
          - {code: NCIt:C48619 Incidental finding, field: incidental_finding, of: ynu}
          - {date: COVIDCRFRAPID:Symptom_onset Date of first symptoms, field: first_symptoms_date}
          - group: ONTOPARON:RisqueVital Life-threatening symptoms
            field: lts
            items:
              - {code: ONTOPARON:RisqueVital Life-threatening symptoms, field: result, of: ynu}
              - {code: PrimageNB:2 Intraspinal neuroblastoma, field: intraspinal_neuroblastoma, of: ynu}
              - {code: SCT:726582005 Pain requiring opiates, field: opiate_treatment, of: ynu}
              - {code: SCT:419907002 Vomiting needing nasogastric or IV support, field: vomiting, of: ynu}
              - {code: AI-RHEUM:WTLOS Weight loss over 10%, field: weight_loss, of: ynu}
              - {code: SCT:271825005 Respiratory distress without infection, field: respiratory_distress, of: ynu}
              - {code: RADLEX:RID39097 Hypertension, field: hypertension, of: ynu}
              - {code: PrimageNB:3 Inferior vena cava compression, field: ivc_compresion, of: ynu}
              - {code: PrimageNB:4 Creatinine over twice the upper limit, field: creatinine, of: ynu}
              - {code: PrimageNB:5 Urine output under 2 mL/kg/day, field: urine_output, of: ynu}
              - {code: SCT:69758005 Hydroureter or hydronephrosis, field: hidroureter, of: ynu}
              - {code: PrimageNB:6 Liver function over twice the upper limit, field: abnormal_liver_function, of: ynu}
              - {code: SCT:67406007 Disseminated intravascular coagulation, field: evidence_of_dic, of: ynu}
              - {code: PrimageNB:7 Platelets under 50 x 10^9/L, field: platelets, of: ynu}
              - {code: PrimageNB:8 Bladder or bowel dysfunction from mass effect, field: bladder_bowel_dysfunction, of: ynu}
              - {code: PrimageNB:9 Very large tumor that risks rupture or systemic upset, field: large_tumor_volume, of: ynu}
          - group: LN:LP133892-2 Other associated symptoms
            field: other
            items:
              - {code: MDR:10077133 Spinal cord syndrome, field: spinal_cord_syndrome, of: ynu}
              - code: 99TESELA:cord-compression Symptomatic spinal cord compression
                field: spinal_cord_compression
                when: spinal_cord_syndrome = yes
                of: ynu
              - {code: PrimageNB:86 Opsoclonus-myoclonus syndrome, field: oms, of: ynu}
              - {code: MDR:10055422 Watery diarrhea, field: watery_diarrhoea, of: ynu}
              - {code: SCT:271730003 Horner's syndrome, field: horners_syndrome, of: ynu}
              - group: SCT:74964007 Other
                field: others
                items:
                  - &other {code: SCT:74964007 Other, field: result, of: ynu}
                  - &which {text: SCT:394617004 Result, field: value, when: result = yes}
          - group: PrimageNB:87 Other associated diseases
            field: other
            items:
              - {code: SCT:81669005 Neurofibromatosis, field: neurofibromatosis, of: ynu}
              - group: CTV3:Xa4hE Genetic syndrome
                field: genetic_syndrome
                items: [{code: CTV3:Xa4hE Genetic syndrome, field: result, of: ynu}, *which]
              - {group: SCT:74964007 Other, field: others_diseases, items: [*other, *which]}

      - group: SCT:261904005 Laboratory
        field: laboratory
        items:
          - group: MDR:10024048 LDH
            field: ldh
            items:
              - &evaluated {code: 99TESELA:evaluation Evaluation, field: evaluated, of: evaluated}
              - when: evaluated = yes
                items:
                  - &ldh
                    number: SCT:250644007 LDH result
                    field: ldh_result
                    unit: "{unspecified}"
                    unit_field: unit
                    units: ["[IU]/L IU/L", umol/s/L µmol/sl]
                  - {<<: *ldh, number: NCIt:C25706 Upper normal value, field: upper_normal_value}
                  - code: SCT:767525000 Unit
                    field: unit
                    of: [99TESELA:iu-per-l IU/L, PrimageNB:10 µmol/sl]
              - {code: SCT:396697000 Elevated, field: elevated, of: ynu}
          - group: NCIt:C19097 Tumor pathology
            field: pathology_tumor
            items:
              - *evaluated
              - when: evaluated = yes
                items:
                  - {date: PrimageNB:11 Biopsy date, field: biopsy_date}
                  - code: LN:MTHU015568 Histology type
                    field: histology_type
                    of:
                      - SCT:87364003 Neuroblastoma
                      - SCT:69515008 Ganglioneuroblastoma
                      - PrimageNB:88 Nodular ganglioneuroblastoma
                      - PrimageNB:89 Intermixed ganglioneuroblastoma
                      - SCT:116371000119107 Ganglioneuroma
                      - 99TESELA:mature-gn Mature ganglioneuroma
                      - PrimageNB:90 Maturing ganglioneuroma
                      - PrimageNB:91 No/insufficient material
                      - LN:LA7338-2 Not available
                      - PrimageNB:92 Not otherwise specified (NOS)
                  - code: SCT:263522009 Grade of differentiation
                    field: grade_of_differentiation
                    of:
                      - PrimageNB:93 Differentiating
                      - PrimageNB:94 Poorly differentiated
                      - PrimageNB:95 Undifferentiated
                      - PrimageNB:96 Cannot be determined
                      - PrimageNB:92 Not otherwise specified (NOS)
                  - code: NCIt:C106317 Mitosis-karyorrhexis index
                    field: mki
                    of:
                      - SCT:75540009 High
                      - SCT:11896004 Intermediate
                      - SCT:62482003 Low
                      - RADLEX:RID39225 Not evaluable
                      - SCT:385660001 Not done
                      - SCT:385432009 Not applicable
                  - code: RCTV2:4I2..00 Type of sample
                    field: type_of_sample
                    of:
                      - SCT:399687005 Primary tumor site
                      - MSH:D008198 Lymph nodes (distant)
                      - RADLEX:RID38594 Bone marrow
                      - PrimageNB:97 Metastasis excluding bone marrow and lymph nodes (distant)
                      - other
                      - unknown
                  - code: PrimageNB:12 Biopsy type
                    field: biopsy_type
                    when: type_of_sample = SCT:399687005 | MSH:D008198 | PrimageNB:97
                    of:
                      - RCD:X79u1 Fine needle aspiration (FNA)
                      - PrimageNB:98 Tru-cut/core needle biopsy
                      - SCT:8889005 Excisional biopsy
                      - LN:LA17736-2 Surgical resection
                      - PrimageNB:99 Biopsy, not specified
                      - unknown
          - group: PrimageNB:13 Bone marrow studies
            field: pathology_bone_marrow
            items:
              - *evaluated
              - when: evaluated = yes
                items:
                  - &date {date: SCT:410672004 Date, field: date}
                  - &aspirate
                    group: MDR:10005982 Aspirate (cytology)
                    field: aspirate
                    items: &sample
                      - *evaluated
                      - code: SCT:394617004 Result
                        field: result
                        when: evaluated = yes
                        of: [sign, SCT:419984006 Inconclusive]
                  - &trephine {group: SCT:50590007 Trephine biopsy, field: trephine, items: *sample}
                  - &mrd
                    group: MDR:10079987 Minimal residual disease
                    field: minimal_residual_disease
                    items:
                      - *evaluated
                      - {code: SCT:260686004 Method, field: method, when: evaluated = yes, of: mrd-methods}
                      - when: method = qRT-PCR | PrimageNB:18
                        items:
                          - {code: PrimageNB:14 TH above SIOPEN cut point, field: result_qrt_pcr.th, of: ynr}
                          - {code: PrimageNB:15 PHOX2B above SIOPEN cut point, field: result_qrt_pcr.phox2b, of: ynr}
                      - code: PrimageNB:16 Immunocytology result
                        field: result_immunocitology
                        when: method = Immunocytology | PrimageNB:18
                        of: [sign, LN:LA21136-9 No result]
          - group: NCIt:C135727 Liquid biopsy (peripheral blood)
            field: liquid_biopsy
            items: [*evaluated, {<<: *mrd, when: evaluated = yes}]
          - group: LN:MTHU012766 Molecular studies
            field: molecular_studies
            items:
              - *evaluated
              - when: evaluated = yes
                items:
                  - code: RCTV2:4I2..00 Type of sample
                    field: sample_type
                    of:
                      - OCHV:42697 Primary tumor
                      - RADLEX:RID38594 Bone marrow
                      - MSH:D008198 Lymph nodes
                      - PrimageNB:19 Other metastasis
                  - group: PrimageNB:23 MYCN status
                    field: status_mycn
                    items:
                      - *evaluated
                      - &method
                        code: SCT:260686004 Method
                        field: method
                        count: 0..n
                        when: evaluated = yes
                        of:
                          - fish
                          - snpa
                          - LN:LA26418-6 PCR
                          - MI:MI_0103 Southern blot
                          - IOBC:200906058748194996 MLPA
                          - acgh
                          - wgs
                      - &amplified
                        code: PrimageNB:23 MYCN status
                        field: status
                        when: evaluated = yes
                        of:
                          - PrimageNB:100 Not amplified
                          - NCIt:C37956 Gain
                          - NCIt:C25418 Amplification
                          - PrimageNB:101 Amplification heterogeneous
                          - LN:LA21136-9 No result
                  - group: NCIt:C131136 ALK amplification
                    field: status_alk.amplification
                    items: [*evaluated, *method, {<<: *amplified, code: NCIt:C131136 ALK amplification}]
                  - group: MDR:10071999 ALK mutation
                    field: status_alk.mutation
                    items:
                      - *evaluated
                      - <<: *method
                        of:
                          - PrimageNB:102 Sanger seq
                          - PrimageNB:103 NGS panel sequencing | ngs
                          - PrimageNB:104 WES
                          - PrimageNB:40 WGS
                          - NCIt:C166064 ddPCR
                      - when: evaluated = yes
                        items:
                          - {code: PrimageNB:24 ALK mutation F1174L, field: f1174, of: ynr}
                          - {code: PrimageNB:25 ALK mutation F1245Q, field: f1245, of: ynr}
                          - {code: PrimageNB:26 ALK mutation R1275Q, field: r1275, of: ynr}
                          - {text: SCT:74964007 Other, field: other}
                  - group: SCT:88183001 Ploidy
                    field: ploidy
                    items:
                      - *evaluated
                      - {<<: *method, of: [MDR:10023306 Karyotyping, IOBC:200906032506360760 FACS, snpa, acgh, wgs]}
                      - code: SCT:88183001 Ploidy
                        field: status
                        when: evaluated = yes
                        of:
                          - PrimageNB:105 Diploid/Tetraploid
                          - PrimageNB:106 Triploid/Hexaploid
                          - LN:PATO_0001383 Pentaploid
                          - LN:LA21136-9 No result
                  - group: IOBC:200906021998510604 Numerical chromosome alterations
                    field: nca
                    items:
                      - *evaluated
                      - &probes {<<: *method, of: [fish, snpa, acgh, wgs]}
                      - &status
                        code: IOBC:200906021998510604 Numerical chromosome alterations
                        field: status
                        when: evaluated = yes
                        of: ynr
                      - {number: PrimageNB:27 Number of alterations, field: number, when: status = yes}
                      - group: 99TESELA:nca-alteration Numerical alteration
                        field: alterations
                        count: 0..n
                        when: status = yes
                        items:
                          - &chromosome {text: SCT:91272006 Chromosome, field: chromosome}
                          - &gain
                            code: PrimageNB:28 Gain or loss
                            field: [gain_loss, grain_loss]
                            of: [NCIt:C37956 Gain | Gain (+), NCIt:C25559 Loss | Loss (-)]
                  - group: MSH:D020754 Segmental chromosome alterations
                    field: sca
                    items:
                      - *evaluated
                      - *probes
                      - {<<: *status, code: MSH:D020754 Segmental chromosome alterations}
                      - when: status = yes
                        items:
                          - {code: PrimageNB:29 Typical 1p-, field: typical.minus1p, of: ynr}
                          - {code: PrimageNB:30 Typical +1q, field: typical.plus1q, of: ynr}
                          - {code: PrimageNB:31 Typical +2p, field: typical.plus2p, of: ynr}
                          - {code: PrimageNB:32 Typical 3p-, field: typical.minus3p, of: ynr}
                          - {code: PrimageNB:33 Typical 4p-, field: typical.minus4p, of: ynr}
                          - {code: PrimageNB:34 Typical +11q, field: typical.plus11q, of: ynr}
                          - {code: PrimageNB:35 Typical 11q-, field: typical.minus11q, of: ynr}
                          - {code: PrimageNB:36 Typical +17q, field: typical.plus17q, of: ynr}
                          - {code: PrimageNB:37 Atypical, field: atypical.result, of: ynr}
                      - when: atypical.result = yes
                        items:
                          - {number: PrimageNB:38 Number of atypical alterations, field: atypical.number}
                          - group: PrimageNB:39 Atypical alteration
                            field: atypical.alterations
                            count: 0..n
                            items: [*chromosome, {text: NCIt:C13355 Arm, field: p_q}, *gain]
                  - group: OGG:OGG_3000000546 ATRX deletion
                    field: mutation_atrx
                    items:
                      - *evaluated
                      - {<<: *method, of: [snpa, PrimageNB:40 WGS]}
                      - {<<: *status, code: OGG:OGG_3000000546 ATRX deletion}
                  - group: OGG:OGG_3000007015 TERT status
                    field: tert
                    items:
                      - *evaluated
                      - *probes
                      - {<<: *status, code: PrimageNB:80 TERT breakpoint or rearrangement}
                  - group: PrimageNB:41 ALT status
                    field: alt
                    items:
                      - *evaluated
                      - <<: *method
                        of:
                          - PrimageNB:42 PNA tel FISH | pna_fish
                          - PrimageNB:43 PNA tel FISH + PML-body | pna_fish_pml
                          - NCIt:C105650 C-circle assay | circle_assay
                      - {<<: *status, code: PrimageNB:41 ALT status}
          - group: ACGT-MO:GPOH-PID GPOH gene expression classifier
            field: gpoh_gene_expression_classifier
            items:
              - *evaluated
              - {code: SCT:394617004 Result, field: result, of: [NCIt:C102560 Favorable, NCIt:C102561 Unfavorable]}
          - group: SWO:SWO_0000640 Omics data sets
            field: omics_dataset
            items:
              - {code: SWO:SWO_0000640 Omics data sets, field: available, of: yn}
              - {number: PrimageNB:44 Number of data sets, field: number_datasets, when: available = yes}
              - group: 99TESELA:data-set Data set
                field: datasets
                count: 0..n
                when: available = yes
                items:
                  - code: PrimageNB:45 Type of analysis
                    field: analysis
                    of:
                      - NCIt:C129432 mRNA-sequencing
                      - PrimageNB:107 mRNA-array
                      - HHEAR:HHEAR_00251 Targeted sequencing
                      - wgs
                      - PrimageNB:104 WES
                      - PrimageNB:108 SNParray
                      - NCIt:C165222 Methylation array
                      - other
                  - {text: 99TESELA:other-analysis Other analysis, field: analysis_other, when: analysis = other}
                  - code: SCT:260686004 Method
                    field: method
                    of:
                      - EFO:EFO_0004203 Illumina HiSeq 2000
                      - IOBC:200906026011769611 Oligonucleotide microarray
                      - SYN:Agilent Agilent
                      - PrimageNB:109 NEOplus assay
                      - PrimageNB:110 New Oncology
                      - PrimageNB:111 Sanger
                      - EFO:EFO_0003747 ALK amplicon seq
                      - EFO:EFO_0008563 Illumina HiSeq 2000/4000 | Illumina HiSep 2000/4000
                      - EFO:EFO_0008565 Illumina HiSeq 2500
                      - ERO:ERO_0001265 Affymetrix CytoScan HD Array
                      - PrimageNB:112 Oncoscan
                      - PrimageNB:113 Infinium Human Methylation 450K | Infinum Human Methylation 450 K BeadChips
                      - SYN:Illumina Illumina
                      - OCHV:C0162343 Custom
                      - other
                  - {text: 99TESELA:other-method Other method, field: method_other, when: method = other}
                  - group: NCIt:C25402 Accession number
                    field: accesion_number
                    items:
                      - {code: 99TESELA:has-accession Accession number or link, field: result, of: yn}
                      - code: NCIt:C25402 Accession number
                        field: number
                        when: result = yes
                        of:
                          - PrimageNB:114 GSE49711
                          - PrimageNB:115 GSE94035
                          - PrimageNB:116 GSE120572
                          - PrimageNB:117 GSE49710
                          - PrimageNB:118 E-MTAB-8248
                          - PrimageNB:119 GSE45547
                          - PrimageNB:120 EGAS00001001308
                          - PrimageNB:121 EGAS00001003244
                          - PrimageNB:122 GSE84291
                          - PrimageNB:123 GSE79187
                          - PrimageNB:124 GSE73515
                          - other
                      - {text: SCT:74964007 Other, field: number_other, when: number = other}

      - group: SCT:363679005 Imaging
        field: imaging
        items:
          - group: RADLEX:RID10813 MRI
            field: radiology.mri
            items: &study
              - {code: 99TESELA:evaluation Evaluation, field: evaluated, of: done}
              - when: evaluated = done
                items: [{text: SCT:706821004 Manufacturer and model, field: equipment}, *date]
          - {group: RADLEX:RID10321 CT, field: radiology.ct, items: *study}
          - &mibg
            group: RADLEX:RID45807 Whole-body MIBG
            field: nuclear_medicine.mibg
            items:
              - items: *study
              - when: evaluated = done
                items:
                  - code: SCT:272394005 Technique
                    field: technique
                    of: [MDR:10041458 SPECT, EPO:Planar Planar, PrimageNB:125 SPECT and planar, unknown]
                  - {code: SCT:408102007 Dose unit, field: dose_unit, of: [99TESELA:mci mCi, SCT:229034000 MBq, unknown]}
                  - number: OBI:OBI_0002491 Dose
                    field: dose
                    unit: "{unspecified}"
                    unit_field: dose_unit
                    units: [mCi, MBq, "{unspecified} | unknown"]
                  - code: NCIt:C43385 Image acquisition
                    field: image_acquisition
                    count: 0..n
                    of: [99TESELA:after-4h 4h | image_4, 99TESELA:after-24h 24h | image_24, other, unknown]
                  - number: DCM:130194 Time after injection
                    field: image_acquisition_other
                    when: image_acquisition = other
                    unit: h
                  - group: NCIt:C71688 Uptake
                    field: uptake
                    items:
                      - &primary {code: LN:MTHU010322 Primary site, field: [primary_site, primary_tumor], of: yne}
                      - {code: FMA:fma303630 Skeleton, field: skeleton, of: yne}
                      - {code: NCIt:C12471 Soft tissue, field: soft_tissue, of: yne}
                      - {code: FMA:fma7197 Liver, field: liver, of: yne}
                      - {code: RADLEX:RID34290 Skin, field: skin, of: yne}
                  - group: PrimageNB:46 SIOPEN score
                    field: score_siopen
                    items:
                      - {code: PrimageNB:46 SIOPEN score, field: result, of: yn}
                      - {number: SCT:394617004 Result, field: value, when: result = yes, unit: "{score}"}
              - &result {text: SCT:394617004 Result, field: result}
          - &pet
            group: RADLEX:RID10341 PET/CT
            field: nuclear_medicine.pet
            items:
              - items: *study
              - when: evaluated = done
                items:
                  - {number: SCT:35321007 Administered 18F-FDG, field: fdg_18f, unit: "{unspecified}"}
                  - group: NCIt:C71688 Uptake
                    field: uptake
                    items:
                      - *primary
                      - code: SCT:276625007 Level in the primary site
                        field: [primary_site_level, primary_tumor_level]
                        when: primary_site = yes
                        of: level
                      - {code: 99TESELA:pet-skeleton Skeletal metastasis, field: metastasis_skeleton, of: yne}
                      - code: 99TESELA:pet-skeleton-lvl Level in the skeleton
                        field: metastasis_skeleton_level
                        when: metastasis_skeleton = yes
                        of: level
                      - {code: 99TESELA:pet-soft Soft tissue metastasis, field: metastasis_soft_tissue, of: yne}
                      - code: 99TESELA:pet-soft-lvl Level in soft tissue
                        field: metastasis_soft_tissue_level
                        when: metastasis_soft_tissue = yes
                        of: level
                      - {code: 99TESELA:pet-liver Liver metastasis, field: metastasis_liver, of: yne}
              - *result
          - group: IOBC:201006093642984336 Image-defined risk factors
            field: idrf
            items:
              - {code: IOBC:201006093642984336 Image-defined risk factors, field: result, of: idrf}
              - group: PrimageNB:47 Ipsilateral tumor extension
                field: ipsilateral_tumor_extension
                items:
                  - {code: LN:MTHU059898 Neck and chest, field: neck_chest, of: idrf}
                  - {code: LN:LP264363-5 Chest and abdomen, field: chest_abdomen, of: idrf}
                  - {code: LN:LP264569-7 Abdomen and pelvis, field: abdomen_pelvis, of: idrf}
              - group: FMA:fma7155 Neck
                field: neck
                items:
                  - code: PrimageNB:48 Encases carotid or vertebral artery or internal jugular vein
                    field: carotid_vertebral_artery_internal_jugular_vein
                    of: idrf
                  - {code: PrimageNB:49 Extends to the base of the skull, field: base_of_skull, of: idrf}
                  - &trachea {code: PrimageNB:50 Compresses the trachea, field: trachea, of: idrf}
              - group: PrimageNB:51 Cervico-thoracic junction
                field: cervico_thoracic_junction
                items:
                  - {code: PrimageNB:52 Encases brachial plexus roots, field: brachial_plexus_roots, of: idrf}
                  - code: PrimageNB:53 Encases subclavian vessels or vertebral or carotid artery
                    field: subclavian_vessels_vertebral_carotid_artery
                    of: idrf
                  - *trachea
              - group: FMA:fma9576 Thorax
                field: thorax
                items:
                  - {code: PrimageNB:54 Encases the aorta or major branches, field: aorta_major_branches, of: idrf}
                  - {code: PrimageNB:55 Compresses trachea or principal bronchi, field: trachea_principal_bronchi, of: idrf}
                  - code: PrimageNB:56 Infiltrates the costovertebral junction from T9 to T12
                    field: lower_mediastinal_tumor
                    of: idrf
              - group: 99TESELA:thoracoabdominal Thoraco-abdominal
                field: thoraco_abdominal
                items:
                  - &aorta {code: PrimageNB:61 Encases the aorta or vena cava, field: aorta_vena_cava, of: idrf}
              - group: LN:LP264569-7 Abdomen and pelvis
                field: abdomen_pelvis
                items:
                  - code: PrimageNB:57 Infiltrates porta hepatis or hepatoduodenal ligament
                    field: porta_hepatoduodenal_ligament
                    of: idrf
                  - {code: PrimageNB:58 Encases superior mesenteric branches at the root, field: mesenteric_artery, of: idrf}
                  - code: PrimageNB:59 Encases origin of celiac axis or superior mesenteric artery
                    field: celiac_axis_superior_mesenteric_artery
                    of: idrf
                  - {code: PrimageNB:60 Invades one or both renal pedicles, field: renal_pedicles, of: idrf}
                  - *aorta
                  - {code: PrimageNB:62 Encases the iliac vessels, field: iliac_vessels, of: idrf}
                  - {code: PrimageNB:63 Crosses the sciatic notch, field: sciatic_notch, of: idrf}
              - group: LN:360179007 Intraspinal
                field: intraspinal
                items: [{code: PrimageNB:64 Intraspinal tumor extension, field: invasion, of: idrf}]
              - group: PrimageNB:65 Adjacent organs
                field: infiltration_adjacent_organs
                items: [{code: PrimageNB:66 Infiltrates adjacent organs or structures, field: infiltration, of: idrf}]
              - group: PrimageNB:67 Conditions that are not risk factors
                field: conditions
                items:
                  - {code: PrimageNB:68 Multifocal primary tumors, field: multifocal_primary_tumors, of: idrf}
                  - {code: SCT:60046008 Pleural effusion, field: pleural_effusion, of: idrf}
                  - {code: SCT:389026000 Ascites, field: ascites, of: idrf}

      - group: NCIt:C15608 Staging
        field: staging
        items:
          - group: SCT:399687005 Primary tumor site
            field: primary_tumor_site
            items:
              - {code: SCT:277112006 Abdominal adrenal, field: abdominal_adrenal, of: yn}
              - {code: 99TESELA:abdominal-other Elsewhere in the abdomen, field: abdominal_other, of: yn}
              - {code: SCT:261064006 Cervical, field: cervical, of: yn}
              - {code: FMA:fma9578 Pelvic, field: pelvic, of: yn}
              - {code: SCT:261179002 Thoracic, field: thoracic, of: yn}
              - &unknown {code: NCIt:C17998 Unknown site, field: unknown, of: ynu}
              - &elsewhere
                group: SCT:74964007 Other
                field: [other, others]
                items: [*other, {text: NCIt:C25712 Value, field: value, when: result = yes}]
          - group: RADLEX:RID5231 Metastasis
            field: metastasis
            items:
              - {code: RADLEX:RID5231 Metastasis, field: result, of: yn}
              - when: result = yes
                items:
                  - {code: FMA:fma30317 Bone, field: bone, of: ynu}
                  - {code: RADLEX:RID38594 Bone marrow, field: bone_marrow, of: ynu}
                  - {code: FMA:fma7197 Liver, field: liver, of: ynu}
                  - {code: MSH:D008198 Lymph nodes, field: lymph_nodes, of: ynu}
                  - {code: RADLEX:RID34290 Skin, field: skin, of: ynu}
                  - {code: PrimageNB:69 Orbit, field: orbita, of: ynu}
                  - {code: SCT:261731003 Central nervous system, field: cns, of: ynu}
                  - {code: RADLEX:RID13437 Lungs or pleura, field: lungs, of: ynu}
                  - *elsewhere
          - group: NCIt:C15608 Staging
            field: staging
            items:
              - {code: CCO:CCONT_0000062 INRG consensus risk group, field: risk_group_inrg, of: risk}
              - {code: SCT:409720004 Risk group in the database, field: risk_group_database, of: risk}
              - code: 99TESELA:inss INSS stage
                field: inss
                of:
                  - PrimageNB:126 1
                  - PrimageNB:127 2
                  - PrimageNB:128 2A
                  - PrimageNB:129 2B
                  - PrimageNB:130 3
                  - PrimageNB:131 4
                  - PrimageNB:132 4S
                  - unknown
              - code: NCIt:C133427 INRGSS stage
                field: inrgss
                of: [PrimageNB:133 L1, PrimageNB:134 L2, PrimageNB:135 M, PrimageNB:136 MS, unknown]

  - group: NCIt:C15839 Treatment and evaluation
    field: treatment_and_evaluation
    items:
      - group: SCT:708255002 First treatment
        field: first_treatment
        items:
          - {code: SCT:110465008 Clinical trial, field: clinical_trial.result, of: yn}
          - code: NCIt:C42614 Name of the trial
            field: clinical_trial.value
            when: clinical_trial.result = yes
            of:
              - PrimageNB:137 LINES
              - PrimageNB:138 LINESG 1
              - PrimageNB:139 LINESG 2
              - PrimageNB:140 EUNS
              - PrimageNB:141 INES
              - PrimageNB:142 HR-NBL1
              - PrimageNB:143 NB97
              - PrimageNB:144 NB2004
          - {number: PrimageNB:70 LINES group, field: lines_group, when: clinical_trial.value = LINES}
          - code: RADLEX:RID8 Type of treatment
            field: type_of_treatment
            of:
              - LN:LA21213-6 No treatment (observation)
              - NCIt:C15632 Chemotherapy
              - SCT:1003143 Surgery
              - PrimageNB:145 Chemotherapy and surgery
          - when: type_of_treatment = Surgery | Chemotherapy and surgery
            items:
              - {number: 99TESELA:surgeries Number of surgeries, field: number_surgeries}
              - {date: SDO:OperationDate Date of surgery, field: surgery_date}
              - {date: 99TESELA:second-surgery Date of second surgery, field: second_surgery_date}
          - when: type_of_treatment = Chemotherapy | Chemotherapy and surgery
            items:
              - {date: LN:LP249274-4 Start of chemotherapy, field: initiation_date}
              - {date: PrimageNB:71 End of chemotherapy, field: end_date}
              - group: 99TESELA:regimens Treatment received
                field: treatment_received
                items:
                  - group: IOBC:200906063214672861 VP/Carbo
                    field: vp_carbo
                    items:
                      - {code: IOBC:200906063214672861 VP/Carbo, field: result, of: yn}
                      - &cycles {number: PrimageNB:72 Number of cycles, field: number_of_cycles, when: result = yes}
                  - {group: PrimageNB:73 CADO, field: cado, items: [{code: PrimageNB:73 CADO, field: result, of: yn}, *cycles]}
                  - {group: PrimageNB:74 CO, field: co, items: [{code: PrimageNB:74 CO, field: result, of: yn}, *cycles]}
                  - {group: PrimageNB:81 N4, field: n4, items: [{code: PrimageNB:81 N4, field: result, of: yn}, *cycles]}
                  - {group: PrimageNB:82 N5, field: n5, items: [{code: PrimageNB:82 N5, field: result, of: yn}, *cycles]}
                  - {group: PrimageNB:83 N6, field: n6, items: [{code: PrimageNB:83 N6, field: result, of: yn}, *cycles]}
                  - {group: PrimageNB:84 N7, field: n7, items: [{code: PrimageNB:84 N7, field: result, of: yn}, *cycles]}
                  - group: 99TESELA:rapid-cojec Rapid COJEC
                    field: rapid_cojec
                    items: [{code: 99TESELA:rapid-cojec Rapid COJEC, field: result, of: yn}, *cycles]
                  - group: PrimageNB:85 Modified N7
                    field: modified_n7
                    items: [{code: PrimageNB:85 Modified N7, field: result, of: yn}, *cycles]
                  - group: SCT:74964007 Other
                    field: others
                    items: [*other, *cycles, {text: SCT:703503000 Name, field: name, when: result = yes}]
      - group: SWEET:Evaluation Treatment evaluation
        field: treatment_evaluation
        items:
          - {code: PrimageNB:75 First treatment completed, field: treatment_finished.result, of: yn}
          - code: NCIt:C25638 Reason for not completing
            field: treatment_finished.reason.value
            when: PrimageNB:75 = no
            of: [NCIt:C27990 Toxicity, SCT:246450006 Progression, other]
          - {text: NCIt:C25712 Other reason, field: treatment_finished.reason.other, when: NCIt:C25638 = other}
          - {date: NCIt:C164340 Date of evaluation, field: date_of_evaluation}
          - group: SCT:363679005 Imaging
            field: imaging
            items:
              - {group: RADLEX:RID10813 MRI, field: mri, items: *study}
              - {group: RADLEX:RID10321 CT, field: ct, items: *study}
              - {<<: *mibg, field: mibg}
              - {<<: *pet, field: pet}
          - group: NCIt:C102869 International Neuroblastoma Response Criteria
            field: response_evaluation
            items:
              - group: SCT:399687005 Primary tumor site
                field: primary_tumor
                items:
                  - *evaluated
                  - {code: NCIt:C25755 Response, field: response, when: evaluated = yes, of: response}
              - group: RADLEX:RID5231 Metastasis
                field: metastasis
                items:
                  - {<<: *evaluated, of: [evaluated, SCT:385432009 Not applicable]}
                  - when: evaluated = yes
                    items:
                      - group: PrimageNB:76 Low or intermediate risk
                        field: low_or_intermediate_risk
                        items:
                          - {code: FMA:fma30317 Bone, field: bone, of: response}
                          - {code: MSH:D008198 Lymph nodes, field: lymph_nodes, of: response}
                          - {code: RADLEX:RID38594 Bone marrow, field: bone_marrow, of: response}
                          - &liver {code: FMA:fma7197 Liver, field: liver, of: response}
                          - {code: RADLEX:RID34290 Skin, field: skin, of: response}
                          - {code: IOBC:200906047768068685 Central nervous system, field: cns, of: response}
                          - {code: PrimageNB:77 Pleura or lung, field: pleura_lung, of: response}
                          - {code: SCT:74964007 Other, field: other, of: response}
                      - group: 99TESELA:high-risk High risk
                        field: high_risk
                        items:
                          - group: FMA:fma30317 Bone
                            field: bone
                            items:
                              - *evaluated
                              - {code: PrimageNB:151 SIOPEN, field: siopen, when: evaluated = yes, of: response}
                              - {code: RADLEX:RID10341 PET/CT, field: pet_ct, when: evaluated = yes, of: response}
                          - group: RADLEX:RID38594 Bone marrow
                            field: bone_marrow
                            items: [*evaluated, {when: evaluated = yes, items: [*aspirate, *trephine]}]
                          - *liver
                          - {code: PrimageNB:152 Other metastatic sites, field: other, of: response}
                      - code: PrimageNB:146 Metastatic response
                        field: conclusion
                        of:
                          - PrimageNB:147 mCR | Complete response
                          - PrimageNB:148 mPR | Partial response
                          - PrimageNB:149 mSD | Stable disease
                          - PrimageNB:150 mPD | Progression disease | Progressive disease
                          - unknown
              - {code: 99TESELA:overall-response Overall response, field: overall, of: response}
          - group: MDR:10079987 Minimal residual disease
            field: minimal_residual_disease
            items:
              - group: RADLEX:RID38594 Bone marrow
                field: bone_marrow
                items: &residual
                  - *evaluated
                  - {code: SCT:260686004 Method, field: [method, technique], when: evaluated = yes, of: mrd-methods}
                  - code: NCIt:C25755 Response
                    field: response
                    when: evaluated = yes
                    of: [SCT:255594003 Complete, LN:LA4699-0 Not complete, SCT:419984006 Inconclusive]
              - {group: PrimageNB:78 Peripheral blood, field: peripheral_blood, items: *residual}

  - group: NCIt:C16033 Follow-up
    field: follow_up
    items:
      - {code: 99TESELA:tvd TVD, field: tvd.result, of: ynu}
      - {code: 99TESELA:poor-responder Poor responder, field: poor_responder.result, of: ynu}
      - {date: LN:MTHU060967 End of all treatment, field: date_end_total_treatment}
      - group: SCT:246450006 Progression
        field: progression
        items:
          - {code: SCT:246450006 Progression, field: result, of: yn}
          - {<<: *date, field: date_first_progression, when: result = yes}
          - {code: SCT:410656007 Type, field: type_of_progression, when: result = yes, of: spread}
          - &distant
            group: 99TESELA:distant-sites Distant sites
            field: distant_site
            when: SCT:410656007 = Distal | Combined
            items:
              - {code: FMA:fma303630 Skeleton, field: skeleton, of: ynu}
              - {code: NCIt:C12431 Bone marrow, field: bone_marrow, of: ynu}
              - {code: MSH:D008198 Lymph nodes, field: lymph_nodes, of: ynu}
              - {code: NCIt:C4015 CNS metastasis, field: cns_metastasis, of: ynu}
              - {code: OCHV:C0153676 Lung metastasis, field: lung_metastasis, of: ynu}
              - *unknown
              - *elsewhere
      - group: OGMS:OGMS_0000105 Relapse
        field: relapse
        items:
          - {code: OGMS:OGMS_0000105 Relapse, field: result, of: yn}
          - {<<: *date, field: date_first_relapse, when: result = yes}
          - {code: SCT:410656007 Type, field: type_of_relapse, when: result = yes, of: spread}
          - *distant
      - {code: NCIt:C18243 Regression, field: regression.result, of: yn}
      - group: MDR:10039801 Second malignancy
        field: second_malignancy
        items:
          - {code: MDR:10039801 Second malignancy, field: result, of: ynu}
          - {<<: *date, field: diagnosis_date, when: result = yes}
          - {text: LN:LP207876-6 Type of tumor, field: type_of_tumor, when: result = yes}
      - group: NCIt:C115767 Current status
        field: current_status
        items:
          - {code: SCT:398070004 State, field: state, of: [NCIt:C37987 Alive, NCIt:C28554 Dead | death]}
          - {date: PrimageNB:79 Date of last visit, field: date_last_visit, when: state = alive}
          - {date: SCT:399753006 Date of death, field: date_of_death, when: state = dead}
          - code: SCT:184305005 Cause of death
            field: cause_of_death
            when: state = dead
            of: [PCAO:Diseases Disease | Diseases, NCIt:C27990 Toxicity, other]
