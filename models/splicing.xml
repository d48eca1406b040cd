<?xml version="1.0" encoding="UTF-8"?>
<!-- Created by libAntimony version v3.3.0 with libSBML version 5.21.2. -->
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" xmlns:distrib="http://www.sbml.org/sbml/level3/version1/distrib/version1" level="3" version="2" distrib:required="true">
  <model metaid="splicing" id="splicing">
    <listOfCompartments>
      <compartment sboTerm="SBO:0000410" id="default_compartment" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="unspliced" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="spliced" compartment="default_compartment" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k_burst" value="1.5" constant="true"/>
      <parameter id="k_splice" value="2.5" constant="true"/>
      <parameter id="k_decay" value="1" constant="true"/>
      <parameter id="b" value="20" constant="true"/>
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="n">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <floor/>
            <apply>
              <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/distrib/exponential"> exponential </csymbol>
              <apply>
                <ln/>
                <apply>
                  <plus/>
                  <cn type="integer"> 1 </cn>
                  <apply>
                    <divide/>
                    <cn type="integer"> 1 </cn>
                    <ci> b </ci>
                  </apply>
                </apply>
              </apply>
            </apply>
          </apply>
        </math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="Burst" reversible="false">
        <listOfProducts>
          <speciesReference id="n" species="unspliced" constant="false"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci> k_burst </ci>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="Splicing" reversible="false">
        <listOfReactants>
          <speciesReference species="unspliced" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="spliced" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k_splice </ci>
              <ci> unspliced </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="Decay" reversible="false">
        <listOfReactants>
          <speciesReference species="spliced" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> k_decay </ci>
              <ci> spliced </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
